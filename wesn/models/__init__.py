from wesn.models.msfbcnn import MSFBCNN
