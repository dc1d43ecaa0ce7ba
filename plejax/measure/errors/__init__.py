"""How far a restored picture is likely to be from the truth."""
