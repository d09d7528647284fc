"""What ADT messages do to orders, and the doubtful ones that wait for a person."""
