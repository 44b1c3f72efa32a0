"""Direct collocation, in rounds. `controller` says what follows each."""
