"""The event models. Other programs import the public ones from `dimsehub.events`."""
