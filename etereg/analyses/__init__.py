"""A folder for each question that users ask of a fit: estimate, results and display."""
