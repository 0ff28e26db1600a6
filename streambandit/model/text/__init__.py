"""Text in compiled code: spans of UTF-8, MessagePack, and the index from ids to slots."""
