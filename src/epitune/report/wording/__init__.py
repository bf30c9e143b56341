"""What all sentences are written with: numbers, labels, stored notes and references."""
