"""Speed and memory, beside a peer in the same run. docs/design/performance.md has the method."""
