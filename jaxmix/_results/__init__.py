"""What a fit gives back, under the user's own labels."""
