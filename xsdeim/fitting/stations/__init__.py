"""Models of stations alone, whose record has no grid."""
