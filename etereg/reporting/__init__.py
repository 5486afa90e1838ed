"""Summary tables, plots and the HTML report. matplotlib is imported only to draw."""
