"""What a model gives at a point: fields, their derivatives and their uncertainty."""
