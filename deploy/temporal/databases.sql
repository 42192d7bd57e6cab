-- Run once, when PostgreSQL's volume is new. The books are in the database `duebook`, which the image makes.
CREATE DATABASE temporal;
CREATE DATABASE temporal_visibility;
