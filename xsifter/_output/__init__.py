"""A result as a folder of tables, regions, maps and a report."""
