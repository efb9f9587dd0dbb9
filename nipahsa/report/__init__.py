"""Results for readers: figures, tables in several formats, and the HTML report."""
