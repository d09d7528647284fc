"""The worklist service: orders in, worklist out, performed steps in and onward."""
