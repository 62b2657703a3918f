"""What collars say: how far animals move, and which habitats they choose."""
