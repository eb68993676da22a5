"""What keeps programs and stored files of earlier releases working."""
