from .text import print_table as print_table
