"""The results of Nazari, Arashi and Sadeghkhani, beside their printed numbers."""
