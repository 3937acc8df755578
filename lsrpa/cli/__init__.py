"""The `lsrpa` command. Its modules are not public interface; its flags and output are."""
