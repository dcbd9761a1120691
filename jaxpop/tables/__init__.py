"""CSV and xlsx files, as people and spreadsheets write them."""
