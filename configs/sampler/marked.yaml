name: marked
