"""The methods, each of which ends in an Answer."""
