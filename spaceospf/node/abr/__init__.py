"""The work of an area border router (ABR) between space areas: originating Summary-LSAs.

Space areas form a tree. An ABR advertises the destinations of a lower area into the upper one, and all other
destinations into the lower one. After an LSDB change, it reads the inputs of each area's summaries and
compares them with the previous inputs. It calculates summaries again only for the destinations that are
affected, and originates one only if it differs in the near future.

summaries.py  when summaries are calculated, and which of them are originated
inputs.py     which destinations are advertised into each area, and what their summaries depend on
ranges.py     the address ranges that this router advertises in place of single routers
"""
