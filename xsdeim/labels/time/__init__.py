"""Time coordinates, the cadence of a record, and the steps that other times fall on."""
