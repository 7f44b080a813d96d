"""The table of many results: choosing its rows, and writing it for a terminal, a spreadsheet, SQL or a browser."""
