"""The public face of Duebook: commands, events, money and the client."""
