"""The one reader of users' files: text, tables, dates and time series."""
