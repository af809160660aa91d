"""What a fitted basis and model consist of, as frozen data, and how that is put on the grid."""
