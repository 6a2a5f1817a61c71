"""The objects that a user holds. They are thin fronts over a `Record`."""
