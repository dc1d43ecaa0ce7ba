"""What all experiments share: images, degradations, rivals, stored cells and plots."""
