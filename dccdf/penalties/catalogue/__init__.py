"""The named penalties, each with closed forms for F, f and the quantiles."""
