"""From readings to fields and their errors: S-DEIM, the covariance and the instruments."""
