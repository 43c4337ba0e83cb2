"""What can be promised of a reach problem's law: a certified set, and a safety filter."""
