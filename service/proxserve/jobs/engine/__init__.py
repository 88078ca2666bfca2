"""The process that holds DBOS and the database. No other imports them, and it imports no numpy."""
