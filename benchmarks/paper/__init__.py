"""The experiments of Elvira, Míguez and Djurić (2021), repeated through jaxpf's public API."""
