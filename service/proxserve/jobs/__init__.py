"""Jobs: requests that are kept in a database, and run by whichever replica is free."""
