"""Delta Lake and Iceberg tables. Their libraries read the logs, and the Parquet reader reads the rows."""
