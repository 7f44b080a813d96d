"""Results for people: text, plots, tables and the page."""
