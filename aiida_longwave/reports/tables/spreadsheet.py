from .text import render_csv as render_csv
