"""Does a confidence that uses the features rank better, and turn unknown classes away?"""
