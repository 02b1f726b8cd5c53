"""Arcs: choosing a few of many candidate layers, in an order that is quick to deliver."""
