"""The POD of a long axis, such as a mesh's nodes, whose basis waits in a store in tiles."""
