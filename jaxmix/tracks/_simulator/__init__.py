"""Animals that walk, breed and die, and the surveys that would find their tracks."""
