"""Process models that prove the library, written with its public interface only."""
