"""Read tables from text files, as people and spreadsheets write them."""
