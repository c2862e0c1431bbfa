"""An asynchronous federated-learning simulator that counts every bit."""
