"""What is fitted: the parts of the model, each with its own forms, and how an estimate is printed and stored."""
