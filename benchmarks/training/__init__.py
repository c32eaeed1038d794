"""Does training for a target let a network answer more rows under that promise?"""
