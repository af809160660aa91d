"""Stations and points in netCDF files and Datasets, in any of CF's layouts."""
