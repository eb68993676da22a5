"""Code that keeps the programs and stored files of earlier releases working."""
