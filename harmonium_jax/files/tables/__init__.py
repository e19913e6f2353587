"""Reading signals from text tables, NumPy files and MATLAB files."""
