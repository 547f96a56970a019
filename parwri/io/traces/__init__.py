"""SEG-Y and SU shot records."""
