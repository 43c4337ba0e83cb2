"""Users' text into arrays and functions: encodings, tables and formulas."""
