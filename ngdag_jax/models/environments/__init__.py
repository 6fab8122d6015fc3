"""Linear equations that each condition may shift or replace."""
