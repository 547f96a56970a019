"""Read shot records in SEG-Y, SU and SEG-2, and write them in SEG-Y and SU."""
