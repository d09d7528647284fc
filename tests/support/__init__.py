"""This package has the servers, peers and test data that the tests and benchmarks share."""
