"""Images, tables, databases, splits and input pipelines."""
