"""Fetches the past from a venue: on request, or to repair what an audit finds missing."""
