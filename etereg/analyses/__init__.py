"""A file or a folder for each question that users ask of a fit."""
